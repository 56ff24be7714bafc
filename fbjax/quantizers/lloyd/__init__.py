"""Lloyd's iteration, and the stage-wise and nested trees that it builds."""
