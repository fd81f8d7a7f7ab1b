"""What every stage needs: notices, errors, optional libraries, free memory and archives."""
