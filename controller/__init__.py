"""What a bus decides, its daemon and its journal. Internal, except for ``controller.plugin_api``."""
