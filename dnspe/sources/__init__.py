"""Where measurements come from. Everything downstream sees only `base.Source`."""
