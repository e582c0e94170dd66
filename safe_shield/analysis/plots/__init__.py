"""Pictures of the closed loop on a plane of states."""
