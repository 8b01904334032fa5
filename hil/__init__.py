"""How it is tested: virtual-time simulation, the plant server, the live rig, faults and studies. Internal."""
