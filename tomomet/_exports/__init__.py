"""GeoTIFFs and pictures made from maps."""
