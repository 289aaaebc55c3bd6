from jaxcopy.cli import main

main()
