"""What recurrent networks share: their dynamics, their factors and their fixed points."""
