"""What users write, read exactly, and the plain records that the other layers pass around."""
