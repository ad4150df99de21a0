"""What users write, read exactly and never evaluated."""
