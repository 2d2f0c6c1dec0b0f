"""Reading users' files. `reading` runs the stages in a row: tables, layouts, responses, features, joining."""
