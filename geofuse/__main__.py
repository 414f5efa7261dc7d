from geofuse.cli import main

main(prog_name="geofuse")
