from carmajax._runtime import configure
__version__ = "0.1.0"
configure()
