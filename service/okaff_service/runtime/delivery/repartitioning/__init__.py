"""Send readings through an internal topic, to give a group or a keyless stream one partition."""
