"""What every layer uses: types, checks of arguments, compilation, and safe writing."""
