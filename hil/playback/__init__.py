"""Would it have tripped? A recorded frequency and voltage, fed to the site's own controllers, open loop."""

from hil.playback.channels import Hints
from hil.playback.player import play
from hil.playback.recording import Recording, read_recording

__all__ = ["Hints", "Recording", "play", "read_recording"]
