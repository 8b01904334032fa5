"""What a microgrid is: the site file, bundled cases, the OpenDSS plant and the importer. Internal."""
