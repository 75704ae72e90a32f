"""Speed tricks and small linear algebra, with no statistics. The last axis runs over rows."""
