"""What every stage needs: notices, optional libraries, archives and the version."""
