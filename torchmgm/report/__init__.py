"""Pictures, the page and exported files."""
