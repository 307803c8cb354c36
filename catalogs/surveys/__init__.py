"""Survey profiles: one YAML file for each survey, and the code that loads and recognises them."""
