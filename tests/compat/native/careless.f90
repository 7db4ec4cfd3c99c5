! Callbacks that do the least that OpenTrustRegion lets them: none sets its error, and the diagonal
! and the pointer to the product are set once.
module careless_well
    use opentrustregion
    implicit none
    real(rp) :: x(3) = [0.0_rp, 0.3_rp, -2.0_rp]
    real(rp), pointer :: diagonal(:) => null()
    integer :: calls(3) = 0

contains

    function obj_func(kappa, error) result(func)
        real(rp), intent(in), target :: kappa(:)
        integer(ip), intent(out) :: error
        real(rp) :: func

        func = sum(((x + kappa)**2 - 1)**2)
    end function

    subroutine hess_x(vector, out, error)
        real(rp), intent(in), target :: vector(:)
        real(rp), intent(out), target :: out(:)
        integer(ip), intent(out) :: error

        out = (12*x**2 - diagonal/2)*vector
    end subroutine

    subroutine update_orbs(kappa, func, grad, h_diag, product, error)
        real(rp), intent(in), target :: kappa(:)
        real(rp), intent(out) :: func
        real(rp), intent(out), target :: grad(:), h_diag(:)
        procedure(hess_x_type), intent(out), pointer :: product
        integer(ip), intent(out) :: error

        x = x + kappa
        func = sum((x**2 - 1)**2)
        grad = 4*x*(x**2 - 1)
        if (associated(diagonal)) return
        h_diag = 8
        diagonal => h_diag
        product => hess_x
    end subroutine

    subroutine precond(residual, mu, out, error)
        real(rp), intent(in), target :: residual(:)
        real(rp), intent(in) :: mu
        real(rp), intent(out), target :: out(:)
        integer(ip), intent(out) :: error

        out = residual/(8 - mu)
        calls(1) = calls(1) + 1
    end subroutine

    subroutine project(vector, error)
        real(rp), intent(inout), target :: vector(:)
        integer(ip), intent(out) :: error

        calls(2) = calls(2) + 1
    end subroutine

    function conv_check(error) result(converged)
        integer(ip), intent(out) :: error
        logical :: converged

        converged = .false.
        calls(3) = calls(3) + 1
    end function

end module

program careless
    use careless_well
    implicit none
    type(solver_settings_type) :: settings
    procedure(update_orbs_type), pointer :: update => update_orbs
    procedure(obj_func_type), pointer :: objective => obj_func
    integer(ip) :: error

    call settings%init(error)
    settings%stability = .true.
    settings%precond => precond
    settings%project => project
    settings%conv_check => conv_check
    call solver(update, objective, 3_ip, error, settings)
    print *, error, minval(calls), x
end program
