"""What a run or an event leaves behind, and what can be worked out from it."""
