"""Tables, figures and animations."""
