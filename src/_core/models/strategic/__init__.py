"""The probit game's equilibrium and likelihood. Start at game.pyx."""
