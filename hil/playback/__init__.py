"""Would it have tripped? A recorded frequency and voltage, fed to the site's own controllers, open loop."""

from hil.playback.channels import Hints
from hil.playback.player import play
from hil.playback.recording import PowerRecording, Recording, read_power_recording, read_recording

__all__ = ["Hints", "PowerRecording", "Recording", "play", "read_power_recording", "read_recording"]
