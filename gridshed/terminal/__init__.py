"""What the commands share: their flags, and how they speak to a person."""
