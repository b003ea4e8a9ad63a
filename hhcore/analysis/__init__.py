"""Questions asked of a model: firing, clamp responses, equilibria and linear theory."""
