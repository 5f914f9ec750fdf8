"""What every room uses: types, checks of arguments, compilation, and safe writing."""
