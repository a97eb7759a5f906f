"""The judge: large models whose truth is known in closed form, near their stability limits."""
