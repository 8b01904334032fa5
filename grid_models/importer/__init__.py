"""Making a site from an OpenDSS model."""

from grid_models.importer.choices import Choices
from grid_models.importer.convert import Imported, import_model

__all__ = ["Choices", "Imported", "import_model"]
