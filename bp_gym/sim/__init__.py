"""The model: scenario → instance → weights → result."""
