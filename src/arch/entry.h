/*
 * What the Clang plugin leaves in hardened code, as the plugin, assembly and C all know it.
 * Programs carry these, so they are fixed for good. src/abi/plugin/ lists the code.
 */
#ifndef SF_ARCH_ENTRY_H
#define SF_ARCH_ENTRY_H

/* AArch64: an entry's size, and its first two instructions. The function proper follows it. */
#define SF_ENTRY_SIZE 48
#define SF_ENTRY_SIGNATURE 0x10000171d503245f

/* AArch64: the word before a function that needs no entry, as only its own file can call it. */
#define SF_INNER_MARK 0x00005fb1

/* AArch64: in a patchable function, these may stand between the symbol and the mark or the entry.
 */
#define SF_NOP 0xd503201f

/* x86-64: in place of the size of the stack arguments, asks for no frame round the function. */
#define SF_ENTRY_NO_FRAME 0xffffffff

/* The type of the note, named as the module's own is, that each compiled file contributes. */
#define SF_PLUGIN_NOTE_TYPE 2

#endif
