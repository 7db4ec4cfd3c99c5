# The version of the interface. OpenTrustRegion's release 2.0.1 gives CMake this one too.
set(PACKAGE_VERSION 2.0.0)
if(PACKAGE_FIND_VERSION VERSION_LESS 2.1
   AND (PACKAGE_FIND_VERSION_MAJOR EQUAL 2 OR PACKAGE_FIND_VERSION_MAX VERSION_GREATER 2))
    set(PACKAGE_VERSION_COMPATIBLE TRUE)
endif()
if(PACKAGE_FIND_VERSION_MAJOR GREATER 2)
    message(WARNING "otr_gpu has the interface of OpenTrustRegion 2.0, and not the context and "
                    "nested settings of 3.0; build a release of this program that was written for 2.0")
endif()
if(PACKAGE_FIND_VERSION VERSION_EQUAL PACKAGE_VERSION)
    set(PACKAGE_VERSION_EXACT TRUE)
endif()
