ENTRY(pvh_entry)

PHDRS {
    all PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    . = 1M;
    .text : { *(.text*) } :all
    .note : { KEEP(*(.note.pvh)) } :all :note
    .rodata : { *(.rodata*) } :all
    .data : { *(.data*) *(.got*) } :all
    .bss : { *(.bss*) } :all
    /DISCARD/ : { *(.eh_frame*) *(.note*) *(.gcc_except_table*) }
}
