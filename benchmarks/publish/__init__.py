"""Turn what results/ holds into the docs' tables and figures. Nothing here measures."""
