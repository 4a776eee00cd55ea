"""Internal. Each method puts a model and a solver together to restore one scene."""
