from bp_gym.cli.main import main

main()
