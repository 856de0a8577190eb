"""An epidemic model as equations for the core, and the runs that several commands share."""
