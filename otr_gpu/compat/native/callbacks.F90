! A host's Fortran procedures as the callbacks of opentrustregion.h. No array is copied.
! A procedure may leave its `error` unset. Without `volatile`, the compiler would drop the zero that
! is stored before the call, as the argument has intent(out).
module otr_gpu_callbacks
    use, intrinsic :: iso_c_binding
    use otr_gpu_types
    implicit none
    private
    public :: run_type, swap_run, flush_output, c_update_orbs, c_obj_func, c_hess_x, c_precond, &
              c_project, c_conv_check, c_logger

#ifdef USE_ILP64
    integer, parameter, public :: c_ip = c_int64_t
#else
    integer, parameter, public :: c_ip = c_int32_t
#endif

    type :: run_type
        integer(ip) :: n
        procedure(update_orbs_type), pointer, nopass :: update_orbs => null()
        procedure(obj_func_type), pointer, nopass :: obj_func => null()
        procedure(hess_x_type), pointer, nopass :: hess_x => null()
        procedure(precond_type), pointer, nopass :: precond => null()
        procedure(project_type), pointer, nopass :: project => null()
        procedure(conv_check_type), pointer, nopass :: conv_check => null()
        procedure(logger_type), pointer, nopass :: logger => null()
    end type

    interface
        type(c_ptr) function current_run() bind(C, name="otr_gpu_current_run")
            import
        end function

        integer(c_size_t) function strlen(text) bind(C, name="strlen")
            import
            character(kind=c_char), intent(in) :: text(*)
        end function
    end interface

contains

    ! Exchanges the address of this thread's run. A second call undoes it, so runs may nest.
    recursive subroutine swap_run(address)
        type(c_ptr), intent(inout) :: address
        type(c_ptr), pointer :: slot
        type(c_ptr) :: previous

        call c_f_pointer(current_run(), slot)
        previous = slot
        slot = address
        address = previous
    end subroutine

    recursive subroutine find(run)
        type(run_type), pointer, intent(out) :: run
        type(c_ptr), pointer :: slot

        call c_f_pointer(current_run(), slot)
        call c_f_pointer(slot, run)
    end subroutine

    ! The log goes through C's buffers, and must come after what the host has written.
    recursive subroutine flush_output()
        integer :: ignored

        flush (stdout, iostat=ignored)
    end subroutine

    recursive function c_update_orbs(kappa, func, grad, h_diag, hess_x) result(code) &
        bind(C, name="otr_gpu_update_orbs")
        real(c_double), intent(in), target :: kappa(*)
        real(c_double), intent(inout), target :: func, grad(*), h_diag(*)
        type(c_funptr), intent(inout) :: hess_x
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        call run%update_orbs(kappa(:run%n), func, grad(:run%n), h_diag(:run%n), run%hess_x, error)
        if (associated(run%hess_x)) hess_x = c_funloc(c_hess_x)
        call flush_output()
        code = error
    end function

    recursive function c_obj_func(kappa, func) result(code) bind(C, name="otr_gpu_obj_func")
        real(c_double), intent(in), target :: kappa(*)
        real(c_double), intent(out) :: func
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        func = run%obj_func(kappa(:run%n), error)
        code = error
    end function

    recursive function c_hess_x(x, product) result(code) bind(C, name="otr_gpu_hess_x")
        real(c_double), intent(in), target :: x(*)
        real(c_double), intent(inout), target :: product(*)
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        call run%hess_x(x(:run%n), product(:run%n), error)
        code = error
    end function

    recursive function c_precond(residual, mu, solution) result(code) &
        bind(C, name="otr_gpu_precond")
        real(c_double), intent(in), target :: residual(*), mu
        real(c_double), intent(inout), target :: solution(*)
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        call run%precond(residual(:run%n), mu, solution(:run%n), error)
        code = error
    end function

    recursive function c_project(vector) result(code) bind(C, name="otr_gpu_project")
        real(c_double), intent(inout), target :: vector(*)
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        call run%project(vector(:run%n), error)
        code = error
    end function

    recursive function c_conv_check(converged) result(code) bind(C, name="otr_gpu_conv_check")
        logical(c_bool), intent(out) :: converged
        integer(c_ip) :: code
        integer(ip), volatile :: error
        type(run_type), pointer :: run

        call find(run)
        error = 0
        converged = logical(run%conv_check(error), c_bool)
        code = error
    end function

    recursive subroutine c_logger(text) bind(C, name="otr_gpu_logger")
        character(kind=c_char), intent(in) :: text(*)
        character(:), allocatable :: message
        type(run_type), pointer :: run

        call find(run)
        allocate (character(strlen(text)) :: message)
        message(:) = transfer(text(:len(message)), message)
        call run%logger(message)
    end subroutine

end module
