"""GeoTIFFs made from a map store."""
