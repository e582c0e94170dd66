"""What every layer needs: checks of numbers and names, the limits on input, and writing files whole."""
