"""``approximate`` against moment matching, modes with a static correction, and pyMOR."""
