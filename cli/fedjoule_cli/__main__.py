from fedjoule_cli._main import main

main()
