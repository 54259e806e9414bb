"""Single-photon emission computed tomography."""
