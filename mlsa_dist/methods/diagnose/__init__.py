"""`diagnose`: each level by itself, how well it joins the one below, and what that means."""
