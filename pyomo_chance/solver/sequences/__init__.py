"""Problems that are solved by searching a sequence of others."""
