"""From files and folders to shots: channels, clocks, companions and the time of the flash."""
