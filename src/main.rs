fn main() -> std::process::ExitCode {
    vrpd::main()
}
