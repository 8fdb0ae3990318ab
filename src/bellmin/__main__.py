from bellmin.cli.main import main

main()
