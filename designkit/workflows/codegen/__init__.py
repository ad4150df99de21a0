"""An observer as C."""
