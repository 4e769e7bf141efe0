"""GeoTIFFs, figures and the report."""
