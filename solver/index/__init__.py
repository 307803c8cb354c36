"""The index on disk: its layout, its manifest, and how it is written and opened."""
