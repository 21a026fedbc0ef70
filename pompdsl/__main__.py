from pompdsl.cli.main import main

main()
