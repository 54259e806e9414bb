"""What only logs need: their times, their codes and their temperatures."""
