"""Reading and writing models: a module for each format, and one that says what it means."""
