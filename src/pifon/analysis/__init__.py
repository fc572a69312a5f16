"""Analysis of finished maps: tables, left against right, changes between visits, templates."""
