"""The paper's own programs, kept plain so that they can check the default routes."""
