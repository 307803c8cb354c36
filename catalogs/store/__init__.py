"""A catalog on disk in sky order, whatever its size, and the curation steps that compare neighbouring stars."""
