"""The manual. This is a regular package so that it is found before a dependency's own `docs`."""
