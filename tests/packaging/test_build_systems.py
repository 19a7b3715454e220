"""Other projects' build systems get every flag through, for both libraries."""

import shutil
import unittest
from pathlib import Path

from release import (ARCHITECTURES, CLANG, HOST, LIBRARIES, OLDEST_CLANG, PROGRAMS, QUICKLY,
                     READELF, attempt, expected_greeting, installed, new_folder, repository, run)

WRAP = """\
[wrap-git]
url = {url}
revision = main

[provide]
dependency_names = sfiber, sfiber-hardened
"""


def copy_of_project(name):
    project = new_folder() / name
    shutil.copytree(Path(__file__).with_name("projects") / name, project)
    shutil.copy(PROGRAMS / "greeting.c", project)
    return project


def project_with_wrap():
    project = copy_of_project("meson")
    (project / "subprojects").mkdir()
    (project / "subprojects/sfiber.wrap").write_text(WRAP.format(url=repository().as_uri()))
    return project


def project_that_asks_for(dependency):
    project = project_with_wrap()
    (project / "meson.build").write_text(
        f"project('app', 'c')\nexecutable('app', 'greeting.c', dependencies: {dependency})\n")
    return project


class BuildSystems(unittest.TestCase):
    def assert_programs_greet(self, arch, build, run_program, plugin=True):
        for library in LIBRARIES:
            self.assertEqual(run_program(build / f"greeting-{library}"),
                             expected_greeting(arch, library, plugin))

    def assert_subproject_builds(self, compiler):
        project = project_with_wrap()
        run("meson", "setup", "build", "--wrap-mode=forcefallback", *QUICKLY, "-Doptimization=0",
            cwd=project, CC=compiler)
        run("ninja", "-C", "build", *(f"greeting-{library}" for library in LIBRARIES), cwd=project)
        version = int(run(compiler, "-dumpversion").partition(".")[0])
        self.assert_programs_greet(HOST, project / "build", run, plugin=version >= 19)
        self.assertEqual(run("meson", "introspect", "--tests", "build", cwd=project).strip(), "[]")

    def test_meson_builds_a_subproject_from_git(self):
        self.assert_subproject_builds(CLANG)

    def test_so_it_does_with_the_oldest_clang(self):
        self.assert_subproject_builds(OLDEST_CLANG)

    def test_a_static_dependency_on_the_subproject_is_static(self):
        for dependency, options in [("dependency('sfiber', static: true)", []),
                                    ("dependency('sfiber')", ["-Ddefault_library=static"])]:
            with self.subTest(dependency=dependency):
                project = project_that_asks_for(dependency)
                run("meson", "setup", "build", "--wrap-mode=forcefallback", *QUICKLY, *options,
                    "-Doptimization=0", "-Dauto_features=disabled", cwd=project)
                run("ninja", "-C", "build", "app", cwd=project)
                self.assertNotIn("libsfiber", run(READELF, "--dynamic", project / "build/app"))
                self.assertEqual(run(project / "build/app"), expected_greeting(HOST, "sfiber"))

    def test_there_is_no_static_hardened_library_to_depend_on(self):
        project = project_that_asks_for("dependency('sfiber-hardened', static: true)")
        result = attempt("meson", "setup", "build", "--wrap-mode=forcefallback", cwd=project)
        self.assertNotEqual(result.returncode, 0)
        self.assertRegex(result.stdout, "ERROR: .*sfiber-hardened")

    def test_meson_finds_the_installed_libraries(self):
        release, project = installed(HOST), copy_of_project("meson")
        run("meson", "setup", "build", cwd=project, **release.pkg_config_path)
        run("ninja", "-C", "build", cwd=project)
        self.assert_programs_greet(HOST, project / "build", release.run)

    def test_cmake_finds_them_through_pkg_config(self):
        for arch in ARCHITECTURES:
            with self.subTest(arch=arch):
                release, project = installed(arch), copy_of_project("cmake")
                cross = ["-DCMAKE_SYSTEM_NAME=Linux", f"-DCMAKE_C_COMPILER_TARGET={arch}-linux-gnu"]
                run("cmake", "-B", "build", "-G", "Ninja", *(cross if release.emulator else []),
                    cwd=project, **release.pkg_config_path)
                run("cmake", "--build", "build", cwd=project)
                self.assert_programs_greet(arch, project / "build", release.run)
