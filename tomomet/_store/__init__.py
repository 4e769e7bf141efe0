"""The map store on disk or object storage."""
